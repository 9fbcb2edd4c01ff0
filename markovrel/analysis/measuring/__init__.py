"""From the readings of observables to the values of measures, written once for every back end."""
