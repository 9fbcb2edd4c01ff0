"""What makes a chain smaller without changing an answer: modules, symmetry and forgetting."""
