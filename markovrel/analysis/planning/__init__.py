"""The choice of a method for each question, and the checks that every answer passes afterwards."""
