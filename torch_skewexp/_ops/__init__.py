"""The operators, with one topic in a file: its algorithm, its rules and its fusion.

Each is written once for all backends. Each rule is written in terms of these same operators, so
derivatives of any order follow. A rule's `vjp` is its backward pass, and its `jvp` is its forward
mode.
"""
