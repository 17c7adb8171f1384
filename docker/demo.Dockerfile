FROM dolfinx/dolfinx:stable
COPY . /opt/dolfinx_recovery
RUN /opt/dolfinx_recovery/docker/install scripts /demos
WORKDIR /demos
CMD ["python3", "heat.py"]
