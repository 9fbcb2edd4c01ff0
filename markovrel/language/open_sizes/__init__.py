"""Models whose size stays a symbol, for formulas that hold for any n."""
