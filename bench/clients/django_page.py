"""A site with one cached page of 20 KB. BACKEND is warmcache or redis, and ADDR its server."""

import itertools
import os

from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page

BACKENDS = {
    "warmcache": {"BACKEND": "warmcache.django.WarmCache", "LOCATION": os.environ["ADDR"]},
    "redis": {
        "BACKEND": "django.core.cache.backends.redis.RedisCache",
        "LOCATION": f"redis://{os.environ['ADDR']}",
    },
}
settings.configure(
    ALLOWED_HOSTS=["localhost"],
    CACHES={"default": BACKENDS[os.environ["BACKEND"]]},
    ROOT_URLCONF=__name__,
)
renders = itertools.count(1)


@cache_page(3600)
def page(request: HttpRequest) -> HttpResponse:
    return HttpResponse(f"render {next(renders)}.".ljust(20_000))


urlpatterns = [path("", page)]
wsgi, asgi = get_wsgi_application(), get_asgi_application()
