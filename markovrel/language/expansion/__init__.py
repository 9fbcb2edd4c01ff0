"""From a Spec to a System: loops are unrolled, parts are copied, and names and dimensions are checked."""
