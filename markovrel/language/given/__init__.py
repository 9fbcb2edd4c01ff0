"""What a user gives beside the file: times, lists, values of parameters, the down set and the start."""
