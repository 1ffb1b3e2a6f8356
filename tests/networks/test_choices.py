import math

import torch
from support.sketches import assert_mean, seeded

from jumpcontrol.networks.choices import Categorical

CHOICES = torch.tensor([[0.0, 1.0], [0.1, -1.0], [5.0, 5.0]], dtype=torch.float64)
CHANCES = torch.tensor([[[0.2, 0.8, 0.0]], [[0.5, 0.25, 0.25]]], dtype=torch.float64)
POLICY = Categorical(CHANCES.log() + 3, CHOICES, deterministic=False)


def test_draws_have_the_stated_mean_and_entropy():
    u, log_prob = POLICY.transform(torch.randn(5000, 1, 4, generator=seeded(), dtype=torch.float64))
    torch.testing.assert_close(POLICY.mean(), CHOICES.new_tensor([[0.08, -0.6, 1.275, 1.5]]))
    assert_mean(u, POLICY.mean())
    assert_mean(-log_prob, POLICY.entropy())
    torch.testing.assert_close(POLICY.log_prob(u.float().double()), log_prob)


def test_the_centre_is_the_likeliest_row_and_other_actions_are_impossible():
    assert POLICY.centre().tolist() == [[0.1, -1.0, 0.0, 1.0]]
    assert POLICY.log_prob(CHOICES.new_tensor([[0.0, -1.0, 5.0, 5.0]])).exp().tolist()[0][0] == 0
    assert math.isclose(POLICY.log_prob(POLICY.centre()).exp().prod(), 0.4)
