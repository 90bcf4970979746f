"""Any fishery model fitted to catches and indices, as SPiCT fits surplus production."""
