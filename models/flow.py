"""A normalising flow over 8×8 images: trained on public digits, and tuned on one client's.

It needs FlowJAX: pip install flowjax. The images are Alpaydin and Kaynak's handwritten digits,
which scikit-learn ships.

python flow.py
privsample release flow.py --epsilon 4 --method nuts
"""

import jax
import jax.numpy as jnp
import numpy as np
import paramax
from flowjax.bijections import Affine
from flowjax.distributions import StandardNormal, Transformed
from flowjax.flows import coupling_flow
from flowjax.train import fit_to_data
from sklearn.datasets import load_digits

import privsample_ppl as ps

DIGIT = 0
BLUR = 1.5  # the deviation of noise that is added to each pixel, since some never vary

images, labels = load_digits(return_X_y=True)
public_images, private_images = images[::2], images[1::2][labels[1::2] == DIGIT]


def trained(flow: Transformed, rows: np.ndarray, epochs: int) -> Transformed:
    """The flow after some more training, on blurred copies of these images."""
    random = np.random.default_rng(0)
    copies = random.choice(rows, 2000) + BLUR * random.normal(size=(2000, 64))
    options = {"learning_rate": 2e-3, "max_epochs": epochs, "show_progress": False}
    return fit_to_data(jax.random.key(1), flow, copies, **options)[0]


layers = coupling_flow(jax.random.key(0), base_dist=StandardNormal((64,)), flow_layers=4)
to_pixels = Affine(jnp.array(public_images.mean(0)), jnp.array(public_images.std(0) + BLUR))
untrained = Transformed(layers, paramax.non_trainable(to_pixels))

reference = trained(untrained, public_images, epochs=20)  # public
client = trained(reference, private_images, epochs=3)  # private

if __name__ == "__main__":
    mechanism = ps.ClipMechanism(ps.PureLDP(4), ps.Neighborhood(reference))
    for method in ("pool", "nuts"):
        release = mechanism.release(client, method)
        print(f"Released by {method}. {release.guarantee}")
        for row in release.value.reshape(8, 8):
            print("".join(" .:*#"[int(np.clip(pixel / 3.5, 0, 4))] * 2 for pixel in row))

    # The report reveals the client, so it is for the owner's eyes alone.
    print(ps.diagnose(mechanism.distribution(client), num_samples=500, num_warmup=200))
