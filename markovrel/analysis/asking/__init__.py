"""From measures, conditions and PRISM properties as users type them to the questions that are solved."""
