apiVersion: v2
name: bardo-gateway
description: A gateway for LLM inference telemetry, with a ledger of what each call cost
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">= 1.25.0-0"
