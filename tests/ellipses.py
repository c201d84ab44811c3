"""Objects made of ellipses (x, y, a, b, turn, attenuation), as images and as exact scans."""

import numpy as np


def arc(views, degrees=180, endpoint=False):
    return np.deg2rad(np.linspace(0, degrees, views, endpoint=endpoint))


def disc(x, y, radius, attenuation=0.01):
    return x, y, radius, radius, 0, attenuation


def sample(radius):
    """Return a lopsided object that lies within `radius` of the axis."""
    shapes = [
        (0.1, -0.05, 0.85, 0.62, 0.5, 0.01),
        disc(0.4, 0.2, 0.2),
        disc(-0.3, -0.25, 0.14, 0.02),
    ]
    return [(*np.multiply(shape[:4], radius), *shape[4:]) for shape in shapes]


def scan(shapes, angles, bins, center=None, distance=np.inf):
    """Return line integrals, for a source this far from a detector through the axis."""
    center = (bins - 1) / 2 if center is None else center
    hit = (np.arange(4 * bins) + 0.5) / 4 - 0.5 - center
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    point = hit * (cos + 1j * sin)
    heading = point / distance - (sin - 1j * cos)
    heading, total = heading / np.abs(heading), 0.0
    for x, y, a, b, turn, attenuation in shapes:
        # In the frame where the ellipse is the unit circle.
        p, h = (z * np.exp(-1j * turn) for z in (point - x - 1j * y, heading))
        p, h = (z.real / a + 1j * z.imag / b for z in (p, h))
        miss = (p * h.conj()).imag / np.abs(h)
        total = total + 2 * attenuation * np.sqrt(np.maximum(1 - miss**2, 0)) / np.abs(h)
    return total.reshape(len(angles), bins, 4).mean(axis=2)


def image(shapes, shape, dx=1.0, corner=None):
    """Return the mean attenuation of each pixel, on a grid that by default is centred."""
    shape, dx = np.broadcast_to(shape, 2), np.broadcast_to(dx, 2)
    corner = -shape * dx / 2 if corner is None else corner
    down, across = (
        c + d * (np.arange(4 * n) + 0.5) / 4 for c, d, n in zip(corner, dx, shape, strict=True)
    )
    total = 0.0
    for x, y, a, b, turn, attenuation in shapes:
        p = (down[:, None] - x + 1j * (across - y)) * np.exp(-1j * turn)
        total = total + attenuation * (np.hypot(p.real / a, p.imag / b) <= 1)
    return total.reshape(shape[0], 4, shape[1], 4).mean(axis=(1, 3)).astype(np.float32)


def error(found, wanted, within=np.inf):
    """Return the relative distance of two arrays, within a radius of their middle."""
    near = np.hypot(*np.ix_(*(np.arange(n) - (n - 1) / 2 for n in wanted.shape))) <= within
    return np.linalg.norm((np.asarray(found) - wanted)[near]) / np.linalg.norm(wanted[near])
