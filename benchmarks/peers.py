"""Against other libraries: RoMa, and SciPy's logarithms."""

import scipy.linalg
import timing
import torch
from scipy.spatial.transform import Rotation
from timing import check, heading, race, random_skew, round_trip, row

import torch_skewexp as se


def roma() -> None:
    from roma import rotmat_to_rotvec, rotvec_to_rotmat

    A, G = random_skew(65536, 3), torch.randn(65536, 3, 3)
    Q, v = se.expm(A), A[:, [2, 0, 1], [1, 2, 0]]
    check("RoMa", rotvec_to_rotmat(v), Q, 1e-5)
    heading("65536x3, forward plus backward", "ms", "x RoMa")
    pairs = {
        "expm": (round_trip(se.expm, A, G), round_trip(rotvec_to_rotmat, v, G)),
        "logm": (round_trip(se.logm, Q, G), round_trip(rotmat_to_rotvec, Q, v)),
    }
    for name, (ours, theirs) in pairs.items():
        t = race({"ours": ours, "theirs": theirs}, 1)
        row(name, 1e3 * t["ours"], t["theirs"] / t["ours"])


def logarithms() -> None:
    large, many = (
        se.expm(random_skew(*cell, dtype=torch.float64)) for cell in ((1, 256), (65536, 3))
    )
    cases = {
        "1x256, scipy.linalg.logm": (large, scipy.linalg.logm),
        "65536x3, Rotation.as_rotvec": (many, lambda Q: Rotation.from_matrix(Q).as_rotvec()),
    }
    heading("logm in float64", "ms", "x SciPy")
    for name, (Q, theirs) in cases.items():
        check("logm", se.expm(se.logm(Q)), Q, 1e-13)
        t = race(
            {"ours": lambda Q=Q: se.logm(Q), "theirs": lambda Q=Q, f=theirs: f(Q.numpy())},
            2,
            burst=0.5,
        )
        row(name, 1e3 * t["ours"], t["theirs"] / t["ours"])


if __name__ == "__main__":
    timing.run_parts(__doc__, roma, logarithms)
