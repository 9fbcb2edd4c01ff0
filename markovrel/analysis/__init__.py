"""One answer: the plan, and the back ends that carry it out."""
