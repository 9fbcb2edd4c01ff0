"""ChainCache with phases, periodic events or ageing."""
