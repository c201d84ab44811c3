"""Telling whether a subclass or an instance has replaced a method, and so must be obeyed."""

_TRUSTED = "scico", "scico_mpadmm"


def inherits(obj: object, kind: type, *methods: str) -> bool:
    """Tell whether `obj` is a `kind` with none of these methods replaced."""
    if not isinstance(obj, kind) or any(name in vars(obj) for name in methods):
        return False
    return all(getattr(type(obj), name, None) is getattr(kind, name, None) for name in methods)


def keeps_up(obj: object, method: str, other: str) -> bool:
    """Tell whether the class of `obj` has `method`, and has not redefined `other` since."""
    for kind in type(obj).__mro__:
        if method in vars(kind):
            return True
        if other in vars(kind):
            return False
    return False


def overridden(obj: object, method: str) -> bool:
    """Tell whether the user has replaced a method of SCICO's or ours."""
    if method in vars(obj):
        return True
    owner = next(kind for kind in type(obj).__mro__ if method in vars(kind))
    package = owner.__module__.partition(".")[0]
    return package not in _TRUSTED
