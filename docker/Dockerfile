# From the top of the checkout:
#   docker build -f docker/Dockerfile -t epde-pde .
#   docker run --rm --shm-size=512m epde-pde
FROM debian:13-slim

COPY docker/packages.txt /tmp/packages.txt
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive xargs apt-get install -y --no-install-recommends </tmp/packages.txt \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --create-home epde

COPY --chown=epde . /home/epde/epde_pde
USER epde
WORKDIR /home/epde/epde_pde
RUN make setup
ENV PATH=/home/epde/epde_pde/.venv/bin:$PATH

CMD ["make", "demo", "test"]
