"""Trains an orthogonal network in several processes, which start from different seeds.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py [--fsdp]
"""

import argparse
import os

import images
import torch
import torch.distributed as dist
from digits import network
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_skewexp as se


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fsdp", action="store_true", help="shard, where the default replicates")
    arguments = parser.parse_args()
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(rank)
    model = network(depth=4)
    for layer in model[1:-1:2]:
        se.orthogonal(layer)
    if arguments.fsdp:
        fully_shard(model, mesh=init_device_mesh("cpu", (ranks,)))
    else:
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=5e-3)
    se.auto_rebase(model, optimizer)

    data, (test_x, test_y) = images.load()
    for epoch in range(10):
        for x, y in images.batches(data, 64, epoch):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[rank::ranks]), y[rank::ranks]).backward()
            optimizer.step()
    with torch.no_grad():
        logits = model(test_x)
    accuracy = (logits.argmax(1) == test_y).float().mean()
    print(
        f"rank {rank}: test accuracy {accuracy:.1%}, sum of logits {logits.sum():.4f}", flush=True
    )
    dist.barrier()  # no rank may leave while another still talks to it
    dist.destroy_process_group()
    if arguments.fsdp:  # gloo's threads outlive the group, and can abort the interpreter's shutdown
        os._exit(0)


if __name__ == "__main__":
    main()
