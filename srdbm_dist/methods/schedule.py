"""The coefficients of each diffusion process, in float64."""

import numpy as np


def bridge_coefficients(timesteps: int, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """ψ, the share of the residual, and ω, the noise scale, for t = 0 … T (the paper's eq. 2)."""
    drift = cumulative_drift(timesteps)
    psi = np.sinh(drift[-1] - drift) / np.sinh(drift[-1])
    return psi, np.sqrt(2 * nu * np.sinh(drift) * psi)


def cumulative_drift(timesteps: int) -> np.ndarray:
    """S_t, from the cosine schedule of Nichol and Dhariwal."""
    alpha_bar = np.cos((np.arange(timesteps + 1) / timesteps + 0.008) / 1.008 * np.pi / 2) ** 2
    theta = np.minimum(1 - alpha_bar[1:] / alpha_bar[:-1], 0.999)
    return np.concatenate([[0], theta.cumsum()])


def i2sb_coefficients(timesteps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """σ, the share of the HR image, and the noise scale, for n = 0 … T − 1."""
    n = np.arange(timesteps)
    rising = np.linspace(0.01, np.sqrt(0.3 / timesteps), timesteps) ** 2
    beta = rising[np.minimum(n, n[::-1])]
    so_far, to_come = beta.cumsum(), beta[::-1].cumsum()[::-1]
    share = to_come / (so_far + to_come)
    return np.sqrt(so_far), share, np.sqrt(share * so_far)


def residual_shifts(timesteps: int) -> np.ndarray:
    """Res-SRDiff's η, the share of the LR image, for t = 0 … T."""
    powers = np.linspace(1, 0, timesteps)[::-1] ** 0.3
    return np.concatenate([[0], 0.1 * 9.9**powers]) ** 2


def sampling_grid(timesteps: int, steps: int) -> list[int]:
    """Evenly spaced times from T down to 0."""
    return [round(t) for t in np.linspace(timesteps, 0, steps + 1)]
