"""Settings that are valid, and probably surprise whoever wrote them."""

from collections.abc import Iterator

from irrmirror.settings import PSEUDO_SOURCE, Settings


def surprises(settings: Settings) -> Iterator[str]:
    """Yield a warning for the log about each surprising setting."""
    answers_queries = settings.whois.listen or settings.http.listen
    uses_all_sources = settings.sources and settings.query.default_sources is None
    if settings.rpki and answers_queries and uses_all_sources:
        yield (
            f"with [rpki], filters also get each ROA's prefix, from the source {PSEUDO_SOURCE}, "
            "as IRRd's do. To choose for yourself, set query.default_sources"
        )
    for name, source in settings.sources.items():
        if not source.authoritative:
            continue
        if not settings.peering.listen:
            yield f"no mirror can connect to the repository {name}: peering.listen is not set"
        if not settings.submit.listen:
            yield f"nobody can submit to the repository {name}: submit.listen is not set"
