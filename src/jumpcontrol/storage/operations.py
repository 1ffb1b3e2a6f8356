"""The ATen operations that a recording read from a file may use.

Each computes new tensors from its arguments and does nothing else. The list may grow, but never shrink.
"""

from typing import Any

import torch

_ARITHMETIC = """
    abs add addcdiv addcmul ceil clamp clamp_max clamp_min copysign div floor floor_divide fmax fmin fmod
    frac heaviside hypot lerp maximum minimum mul nan_to_num neg pow reciprocal remainder round rsqrt rsub
    sgn sign sqrt sub trunc
"""
_FUNCTIONS = """
    acos acosh asin asinh atan atan2 atanh cos cosh digamma erf erfc erfinv exp exp2 expm1 igamma igammac
    lgamma log log10 log1p log2 logaddexp logit sigmoid sin sinc sinh special_entr special_erfcx
    special_log_ndtr special_ndtri special_xlog1py tan tanh xlogy
"""
_LAYERS = """
    _log_softmax _softmax celu convolution elu embedding gelu hardtanh huber_loss leaky_relu
    log_sigmoid_forward mish mse_loss native_layer_norm relu silu smooth_l1_loss softplus threshold
"""
_LOGIC = """
    _is_all_true _is_any_true _local_scalar_dense all allclose any bitwise_and bitwise_not bitwise_or
    bitwise_xor eq equal ge gt isinf isnan isneginf isposinf le logical_and logical_not logical_or
    logical_xor lt masked_fill ne where
"""
_REDUCTIONS = """
    amax amin aminmax argmax argmin bucketize cummax cummin cumprod cumsum kthvalue linalg_vector_norm
    logcumsumexp logsumexp max mean median min nanmedian nansum prod scatter_reduce searchsorted sort std
    std_mean sum topk var var_mean
"""
_LINEAR_ALGEBRA = """
    _cdist_forward _euclidean_dist _linalg_check_errors _linalg_det _linalg_slogdet _linalg_solve_ex
    _trilinear addmm addmv baddbmm bmm dot linalg_cholesky_ex linalg_cross linalg_inv_ex
    linalg_solve_triangular mm mv trace tril triu
"""
_ARRANGING = """
    _to_copy alias cat clone constant_pad_nd copy detach diag_embed diagonal diagonal_copy diagonal_scatter
    expand expand_copy flip gather index index_add index_copy index_fill index_put index_select
    masked_scatter masked_select permute reflection_pad1d repeat replication_pad1d reshape roll scatter
    scatter_add select select_scatter slice slice_scatter split split_with_sizes stack t take transpose
    unbind unfold unsqueeze
"""
_CREATING = """
    arange eye fill full full_like linspace new_full new_ones new_zeros ones ones_like scalar_tensor zero
    zeros zeros_like
"""
ALLOWED = frozenset(
    (_ARITHMETIC + _FUNCTIONS + _LAYERS + _LOGIC + _REDUCTIONS + _LINEAR_ALGEBRA + _ARRANGING + _CREATING).split()
)
DTYPES = {name: getattr(torch, name) for name in ("bool", "uint8", "int8", "int32", "int64", "float32", "float64")}


def operation(name: str) -> Any:
    """The operation called "<name>.<overload>", or None unless it is allowed and changes no argument."""
    family, _, overload = name.partition(".")
    if family not in ALLOWED or overload not in (packet := getattr(torch.ops.aten, family)).overloads():
        return None
    found = getattr(packet, overload)
    return None if found._schema.is_mutable else found
