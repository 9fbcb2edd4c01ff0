"""Dynamic fault trees in the Galileo format, as models of parts."""
