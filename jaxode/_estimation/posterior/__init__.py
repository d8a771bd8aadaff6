"""Draws from the posterior distribution, by the No-U-Turn sampler of blackjax."""
