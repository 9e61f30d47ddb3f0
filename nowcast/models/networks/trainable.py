"""Networks from other packages: their base class, and their trained folders."""

import json
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from nowcast.core.errors import NowcastError
from nowcast.core.seeds import NoiseSource
from nowcast.core.settings import Settings
from nowcast.io.stores.models import read_weights
from nowcast.models.base import Context, Nowcaster, Prediction, _constructor
from nowcast.models.checks import predict
from nowcast.models.registry import trainable_class
from nowcast.models.trained import Trained


class Trainable(Nowcaster, nn.Module):
    """A nowcaster with weights, which :func:`nowcast.train` can fit. Write :meth:`loss` and ``predict``.

    The constructor's arguments are the ``network`` section of the training configuration. The model folder stores
    them with the ``state_dict``, so they are numbers, text, or lists and mappings of those.

    Example:
        ```python
        class Fade(nowcast.models.Trainable):
            deterministic = True

            def __init__(self, start=0.9):
                super().__init__()
                self.kept = torch.nn.Parameter(torch.tensor(start))

            def forward(self, past, steps):
                kept = self.kept ** torch.arange(1, steps + 1, device=past.device).view(-1, 1, 1)
                return torch.lerp(past.mean((1, 2, 3), keepdim=True), past[:, -1:], kept)

            def loss(self, batch):
                return ((self(batch.inputs.past, 8) - batch.future) * batch.weight).square().mean()

            def predict(self, context, members, noise, device):
                index = self(nowcast.models.Inputs.of(context, device).past, context.steps)
                return nowcast.models.Prediction(index.transpose(0, 1).clamp(min=0))
        ```
    """

    def __init__(self) -> None:  # Without torch's ``**kwargs``, which would pass for settings.
        super().__init__()

    def loss(self, batch: Any) -> Tensor:
        """The number to minimise. Validation uses it too, to choose the weights that are kept.

        Args:
            batch: Has ``inputs``, ``future`` and ``weight``, as :class:`nowcast.training.FieldsDataModule` gives them.

        Returns:
            A tensor of one element. Any noise in it comes from torch's own generator, which training seeds.
        """
        raise NotImplementedError


class TrainedOutside(Trained):
    """The folder of a :class:`Trainable`. Its one setting, ``network``, is where the user names the class."""

    def __init__(self, path: str, settings: Mapping[str, Any] | None = None) -> None:
        super().__init__(path)
        name = _Source.parse(settings, f"Model {path}").network or self.info.kind
        fix = f"--set network={name}, or nowcaster_settings.network= if it is part of a blend"
        if (kind := trainable_class(name, path, fix)) is None:
            raise NowcastError(
                f"{path} holds a model of the unknown kind {name!r}. Install the package that trained it, or upgrade "
                "solar-nowcast."
            )
        self.network = build(kind, self.info.settings, f"{path}/model.json").eval()
        try:
            self.network.load_state_dict(read_weights(path, self.info, "weights"))
        except RuntimeError:
            raise NowcastError(
                f"The weights in {path} do not fit the layers of {name}. Use the version of that class which trained "
                "them, or train again."
            ) from None
        for trait in ("deterministic", "nwp_use", "needs_frames", "reads_frames"):
            setattr(self, trait, getattr(self.network, trait))

    def predict(self, context: Context, members: int, noise: NoiseSource, device: torch.device) -> Prediction:
        return predict(self.network.to(device), context, members, noise, device)

    def forecast_attrs(self) -> dict[str, str]:
        return self.network.forecast_attrs() | super().forecast_attrs()

    def _parents(self) -> tuple[Nowcaster, ...]:
        return (self.network,)

    def _settings_json(self) -> str:
        return json.dumps(self.info.settings)


class _Source(Settings):
    network: str | None = None


def build(kind: type[Trainable], settings: Mapping[str, Any], owner: str) -> Trainable:
    return kind._from_settings(with_defaults(kind, settings), owner)


def with_defaults(kind: type[Trainable], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Defaults are stored too, since the class may change them. Tuples and floats get back the type that YAML lost."""
    parameters = _constructor(kind).parameters.items()
    defaults = {name: parameter.default for name, parameter in parameters if storable(parameter.default)}
    complete = defaults | dict(settings)
    for name, default in defaults.items():
        if (type(default), type(complete[name])) in ((tuple, list), (float, int)):
            complete[name] = type(default)(complete[name])
    return complete


def storable(value: Any) -> bool:
    """Whether JSON gives it back as it is, but for lists in place of tuples."""
    if isinstance(value, list | tuple):
        return all(map(storable, value))
    if isinstance(value, dict):
        return all(isinstance(key, str) and storable(item) for key, item in value.items())
    return value is None or type(value) in (str, int, bool) or (isinstance(value, float) and math.isfinite(value))
