"""Let tests share a costly result that depends only on a function's arguments."""

import pickle
import pkgutil

_RESULTS = {}


def share(monkeypatch, target, key=lambda *arguments, **options: (arguments, options)):
    """Make the function at this dotted path run once for each `key` of its arguments."""
    function = pkgutil.resolve_name(target)

    def shared(*arguments, **options):
        known = target, pickle.dumps(key(*arguments, **options))
        if known not in _RESULTS:
            _RESULTS[known] = function(*arguments, **options)
        return _RESULTS[known]

    monkeypatch.setattr(target, shared)
