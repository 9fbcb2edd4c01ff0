"""Discrete-event Monte Carlo simulation, which answers for any model with confidence intervals.

``analysis`` takes the questions, and ``designs`` chooses the runs and the estimator for each. ``preparation`` sets up a
``cache`` of states, which ``moves`` and ``ageing`` fill. For rare events, ``graph`` or ``distance`` gives the
importance function, and ``splitting`` tunes it with pilot runs. An ``experiment`` then works out ``batches`` of
``compiled`` runs until ``statistics`` finds the interval narrow enough.
"""
