"""Networks of triplicated modules and voters."""
