"""Functions for kernels: several programs share the tiles of one matrix, stage after stage.

Note [Teams]
A launch takes the host far longer than a middling product takes the GPU. So one kernel runs all the
products of an exponential, and the programs of each matrix wait for one another between them. They
draw numbered tickets from a counter, and each ticket is good for one tile of one stage. Only a
program that runs can hold a ticket, and it waits only for earlier tickets. So there is no deadlock,
however few programs the GPU runs at a time. In Triton's interpreter, the first does all the work.

The counter starts at zero. Its low half counts tickets, and its high half the finished tiles. A
program's *turn* is its tile, the finished tiles that it knows of, and its stage's first ticket.
"""

import triton
import triton.language as tl


@triton.jit
def first_turn(counter: tl.tensor) -> tl.tuple:
    ticket = tl.atomic_add(counter, 1, sem="relaxed").to(tl.int32)
    return ticket, ticket * 0, ticket * 0


@triton.jit
def next_tile(counter: tl.tensor, turn: tl.tuple) -> tl.tuple:
    """Publishes what the program has stored, and draws its next ticket."""
    tl.debug_barrier()
    old = tl.atomic_add(counter, 2**32 + 1, sem="acq_rel")
    return old.to(tl.int32) - turn[2], (old >> 32).to(tl.int32) + 1, turn[2]


@triton.jit
def next_stage(counter: tl.tensor, turn: tl.tuple, tiles: tl.tensor) -> tl.tuple:
    """Waits until the whole team has finished the stage, and its results can be read."""
    tile, finished, first = turn
    while finished < first + tiles:
        finished = (tl.atomic_add(counter, 0, sem="acquire") >> 32).to(tl.int32)
    return tile - tiles, finished, first + tiles
