"""The repositories as one transaction may see them (RFC 2769 §7.3 step 7)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from irrmirror.rpsl.versions import View


@dataclass(frozen=True)
class Past:
    """Views of the source and of its dependencies, as they stood before one transaction."""

    source: str
    # The source itself, then the others from most to least preferred. None stands for a
    # repository that we cannot see, and occurs only in what `without_stand_ins` returns.
    views: Mapping[str, View | None]
    private_classes: Mapping[str, Collection[str]] = field(default_factory=dict)  # by repository
    # The repositories for which our snapshot stands in, as the number named is from before it.
    stand_ins: Collection[str] = ()
    # A repository that is still working out its dependencies sees all that it may depend on.
    is_draft: bool = False
    consulted: dict[str, None] = field(default_factory=dict)  # an ordered set; see `consult`

    @property
    def own(self) -> View:
        """The view of the source itself."""
        view = self.views[self.source]
        assert view is not None
        return view

    @property
    def invisible(self) -> str:
        """Why a repository is not among the views, as the end of a sentence."""
        if self.is_draft:
            return "which this repository has no copy of, or does not list in depends_on"
        return "which no auth-dependency names"

    def is_private(self, source: str, class_name: str) -> bool:
        return class_name in self.private_classes.get(source, ())

    def without_stand_ins(self) -> "Past":
        """Return a copy that cannot see the repositories for which a snapshot stands in."""
        views = {
            name: None if name in self.stand_ins else view for name, view in self.views.items()
        }
        return replace(self, views=views)

    def consult(self, name: str) -> View | None:
        """Return a repository's view, and note that the verdict now depends on it."""
        if name != self.source:
            self.consulted[name] = None
        return self.views[name]
