"""The transient distribution of a time-homogeneous chain, and its integral over time.

``squaring`` serves small chains, ``uniformization`` large ones, and ``implicit`` those that are both large and stiff.
``balls`` gives proven enclosures.
"""
