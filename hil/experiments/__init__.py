"""Many trials: campaigns, the paper's figures, and the means to repeat and spread them."""
