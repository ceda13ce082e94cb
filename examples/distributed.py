"""One multilevel filter, shared among processes: on GPUs if there are any, else on CPU cores.

torchrun --nnodes 1 --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

Started by plain `python`, it runs alone.
"""

import argparse
import datetime
import os

import torch
import torch.distributed as dist

import torchmlpf as ml

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="ask for less accuracy")
options = parser.parse_args()

device, group = torch.device("cpu"), None
if "RANK" in os.environ:
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=datetime.timedelta(minutes=5))
    group = dist.group.WORLD

data = ml.Observations(ml.models.treasury_bill_rates().to(device), dt=0.25)
rmse = 0.2 if options.quick else 0.02
result = ml.multilevel_filter(ml.models.CIR(), data, rmse=rmse, seed=0, group=group)

if group is None or dist.get_rank() == 0:  # every rank has the same result
    print(result)
if group is not None:
    dist.destroy_process_group()
