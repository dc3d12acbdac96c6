"""A site with the page cache, sessions and a rate limit, for WSGI and ASGI."""

from checking import ACCESS, ADDR, OPTIONS
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page
from django_ratelimit.decorators import ratelimit

PLACE = {"BACKEND": "warmcache.django.WarmCache", "LOCATION": ADDR}
settings.configure(
    ALLOWED_HOSTS=["*"],
    CACHES={
        "default": PLACE | {"OPTIONS": OPTIONS},
        "pages": PLACE | {"OPTIONS": ACCESS | {"miss_on_error": True}, "KEY_PREFIX": "pages"},
    },
    LOGGING={
        "version": 1,
        "disable_existing_loggers": False,
        "handlers": {"stderr": {"class": "logging.StreamHandler"}},
        "root": {"handlers": ["stderr"]},
    },
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="-",
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
)


@cache_page(3600)
def page(request):
    cache.add("renders", 0)
    return HttpResponse(cache.incr("renders"))


@cache_page(3600, cache="pages")
def lenient_page(request):
    return HttpResponse("page")


def visits(request):
    request.session["visits"] = request.session.get("visits", 0) + 1
    return HttpResponse(request.session["visits"])


@ratelimit(key="ip", rate="25/10000d", block=False)
def limited(request):
    return HttpResponse(int(request.limited))


def count(request):
    cache.add("count", 0)
    return HttpResponse(cache.incr("count"))


async def async_count(request):
    await cache.aadd("count", 0)
    return HttpResponse(await cache.aincr("count"))


VIEWS = [page, lenient_page, visits, limited, count, async_count]
urlpatterns = [path(view.__name__, view) for view in VIEWS]
wsgi, asgi = get_wsgi_application(), get_asgi_application()
