from fishpower._arrays import Floats

def log_likelihood(
    y: Floats, eta: Floats, prior: Floats, power: float, dispersion: float, threads: int
) -> Floats: ...
