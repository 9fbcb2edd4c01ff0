"""Studies that solve a model many times: sweeps, searches, sensitivity, uncertainty, requirements and reports."""
