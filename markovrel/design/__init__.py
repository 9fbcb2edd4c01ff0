"""The papers' methods: redundancy allocation, residue processors, triplicated networks and spare pools."""
