ARG BASE=dolfinx/dolfinx:stable
FROM $BASE
COPY . /opt/dolfinx_recovery
RUN /opt/dolfinx_recovery/docker/install scripts /demos
WORKDIR /demos
CMD ["python3", "heat.py"]
