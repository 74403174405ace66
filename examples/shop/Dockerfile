FROM python:3.13-slim
WORKDIR /app
COPY requirements.txt .
RUN pip install --no-cache-dir --requirement requirements.txt
COPY *.py .
ENV PYTHONPATH=/app
USER 65532:65532
ENTRYPOINT ["python3", "-m", "shop"]
