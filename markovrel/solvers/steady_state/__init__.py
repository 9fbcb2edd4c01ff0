"""The steady state, the absorption probabilities and the mean times of a time-homogeneous chain.

``limiting_distribution`` reduces all three to steady states of irreducible chains. Those are solved by ``elimination``
(dense GTH), by ``sparse_elimination``, or by ``gauss_seidel``.
"""
