"""Against other libraries: RoMa, SciPy's logarithms, and a rotary encoding as in LieRE."""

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
    heading(timing.matrices(65536, 3), "ms", "RoMa")
    pairs = {
        "expm": (round_trip(se.expm, A, G), round_trip(rotvec_to_rotmat, v, G)),
        "logm": (round_trip(se.logm, Q, G), round_trip(rotmat_to_rotvec, Q, v)),
    }
    for name, (ours, theirs) in pairs.items():
        t = race({"ours": ours, "theirs": theirs}, 1)
        row(name, 1e3 * t["ours"], t["theirs"] / t["ours"])


def rotary_encoding() -> None:
    """The rotations of 14 x 14 patches, for 12 heads of 64 features, and their gradient."""
    positions = torch.cartesian_prod(*[torch.linspace(0, 1, 14)] * 2)

    def by(exponential: timing.Map) -> timing.Map:
        return lambda X: exponential(torch.einsum("pa,abij->pbij", positions, se.skew(X)))

    heading("Size of a block", "ms", "`matrix_exp`")
    for size in (8, 64):
        X = torch.randn(2, 12 * 64 // size, size, size)
        G = torch.randn(len(positions), *X.shape[1:])
        ours, theirs = (round_trip(by(f), X, G) for f in (se.expm, torch.matrix_exp))
        check("the gradient", ours(), theirs(), 1e-4)
        t = race({"ours": ours, "theirs": theirs}, 1, rounds=3)
        row(size, 1e3 * t["ours"], t["theirs"] / t["ours"])


def logarithms() -> None:
    large, many = (
        se.expm(random_skew(*cell, dtype=torch.float64)) for cell in ((1, 256), (65536, 3))
    )
    cases = {
        "1 of size 256, beside scipy.linalg.logm": (large, scipy.linalg.logm),
        "65,536 of size 3, beside Rotation.as_rotvec": (
            many,
            lambda Q: Rotation.from_matrix(Q).as_rotvec(),
        ),
    }
    heading("`logm` in float64", "ms", "SciPy")
    for name, (Q, theirs) in cases.items():
        check("logm", se.expm(se.logm(Q)), Q, 1e-13)
        t = race(
            {"ours": lambda Q=Q: se.logm(Q), "theirs": lambda Q=Q, f=theirs: f(Q.numpy())},
            2,
            burst=0.5,
        )
        row(name, 1e3 * t["ours"], t["theirs"] / t["ours"])


if __name__ == "__main__":
    timing.run_parts(__doc__, roma, logarithms, rotary_encoding)
