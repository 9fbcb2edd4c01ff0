"""A model as text again: written out, outlined for an editor, or changed in place."""
