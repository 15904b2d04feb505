"""Every derivative rule, written once for all backends.

Each rule is written in terms of these same operators, so derivatives of any order follow.
"""
