"""A copula with free margins, after straightening thin ridges."""
