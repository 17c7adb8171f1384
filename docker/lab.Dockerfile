FROM dolfinx/lab:stable
COPY . /opt/dolfinx_recovery
RUN /opt/dolfinx_recovery/docker/install notebooks /demos
WORKDIR /demos
