import pytest
import torch
import xarray as xr
from scores.probability import crps_for_ensemble

from nowcast.models.networks.base import Inputs
from nowcast.models.networks.crpsnet import CrpsNet, CrpsNetShape
from nowcast.models.networks.irradiancenet import IrradianceNet, IrradianceNetShape
from nowcast.training.config import FitSettings
from nowcast.training.crpsnet import CrpsLoss, CrpsTask, crps
from nowcast.training.irradiancenet import SquaredLoss, SquaredTask
from nowcast.training.muon import orthogonalise
from nowcast.training.samples import Batch
from tests.archives import TINY


@pytest.mark.parametrize("members", [2, 5])
@pytest.mark.parametrize("fairness", [0, 0.95, 1])
def test_crps_against_scores(members, fairness):
    errors = torch.randn(members, 50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ensemble = xr.DataArray(errors.numpy(), dims=["member", "case"])
    fair, plain = (float(crps_for_ensemble(ensemble, 0 * ensemble[0], "member", method=m)) for m in ("fair", "ecdf"))
    assert float(crps(errors, fairness)) == pytest.approx(fairness * fair + (1 - fairness) * plain)


@pytest.mark.parametrize("kind", ["crpsnet", "irradiance", "index"])
def test_only_observed_pixels_reach_the_loss(kind):
    torch.manual_seed(0)
    if kind == "crpsnet":
        task = CrpsTask(CrpsNet(CrpsNetShape(**TINY["crpsnet"])), FitSettings(), CrpsLoss())
    else:
        network = IrradianceNet(IrradianceNetShape(**TINY["irradiancenet"]))
        task = SquaredTask(network, FitSettings(), SquaredLoss(irradiance=kind == "irradiance"))
    inputs = Inputs(*(torch.rand(2, channels, 13, 18) for channels in (4, 2, 9, 1)))
    future, seen = torch.rand(2, 8, 13, 18), torch.rand(2, 8, 13, 18) > 0.3

    def loss(truth):
        torch.manual_seed(1)
        return task.loss(Batch(inputs, truth, 0.8 * seen)).item()

    assert loss(future + 5 * ~seen) == pytest.approx(loss(future), rel=1e-5)
    assert loss(future + 5 * seen) > 2 * loss(future)


@pytest.mark.parametrize("shape", [(16, 72), (72, 16)])
def test_orthogonalising_keeps_the_singular_vectors_and_levels_the_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, 1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ orthogonalise(matrix) @ right.T
    torch.testing.assert_close(core, core.diag().diag(), atol=1e-4, rtol=0)
    assert 0.65 < core.diag().min() < core.diag().max() < 1.25
