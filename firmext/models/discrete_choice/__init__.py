"""Any dynamic discrete-choice model with logit shocks, by NPL or NFXP."""
