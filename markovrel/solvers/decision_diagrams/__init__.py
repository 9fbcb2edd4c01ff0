"""Decision diagrams for the structure function of a system of independent modules.

``building`` makes a binary decision diagram (BDD). ``diagram`` holds it as a multi-valued decision diagram (MDD), with
one variable for each module, and computes probabilities. ``crossing`` finds the critical states of each module.
``minimal_sets`` finds the minimal cut sets as a zero-suppressed decision diagram (ZDD).
"""
