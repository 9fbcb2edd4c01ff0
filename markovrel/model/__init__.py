"""The types that pass between the layers: Spec, System, Chain, Query and Answer."""
