"""What holds under every law: how an empty pixel and a glitch are treated."""

from pbmstream.estimators.jit import inline

EMPTY_PIXEL_ELECTRONS = 2.3  # no count at all allows up to 3 = 1.96·√2.3, at 95%
_CHANCE_PARTICLES = 10


@inline
def is_glitch(particles: float, dose: float, bursts: int, zeros: int) -> bool:
    """TRML explains a glitch by hundreds of particles, which would leave fewer zeros than this."""
    return particles > 2 * bursts + dose + _CHANCE_PARTICLES and zeros > bursts
