"""What is asked of a model and what comes back: observables, measures, answers and formulas."""
