"""The search for a point of a linear system, by HiGHS. What HiGHS says is not yet a proof."""
