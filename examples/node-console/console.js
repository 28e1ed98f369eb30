// A console's day: upload a patient, plan, approve, replan for a couch shift, and deliver.
//
//   npm install
//   node console.js --server 127.0.0.1:50051 --roi PTV --out plan/ [--controller NAME] INPUT
//
// INPUT is a zip or a folder. FFM_TOKEN_FILE, FFM_CA, FFM_CERT and FFM_KEY work as they do for ffm.
import { createHash, randomUUID } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    server: { type: "string", default: "127.0.0.1:50051" },
    protos: { type: "string", default: fileURLToPath(new URL("../../protos", import.meta.url)) },
    roi: { type: "string", default: "PTV" },
    scanner: { type: "string", default: "truebeam-thorax" },
    "voxel-mm": { type: "string" },
    controller: { type: "string" },
    out: { type: "string" },
  },
});

const files = ["case", "delivery", "equipment", "operation", "plan"];
const api = grpc.loadPackageDefinition(
  protoLoader.loadSync(
    files.map((name) => `ffmservice/v1/${name}_service.proto`),
    { includeDirs: [flags.protos], longs: Number, enums: String, defaults: true, oneofs: true },
  ),
).ffmservice.v1;

const secret = (name) => (process.env[name] ? fs.readFileSync(process.env[name]) : null);
const isLoopback = /^(127(\.\d+){3}|localhost|\[::1\]):\d+$/.test(flags.server);
const credentials =
  isLoopback && !secret("FFM_CA")
    ? grpc.credentials.createInsecure()
    : grpc.credentials.createSsl(secret("FFM_CA"), secret("FFM_KEY"), secret("FFM_CERT"));
const metadata = new grpc.Metadata();
if (secret("FFM_TOKEN_FILE")) {
  metadata.set("authorization", `Bearer ${secret("FFM_TOKEN_FILE").toString().trim()}`);
}
const connect = (Service) =>
  new Service(flags.server, credentials, { "grpc.enable_http_proxy": 0 });
const cases = connect(api.CaseService);
const deliveries = connect(api.DeliveryService);
const equipment = connect(api.EquipmentService);
const operations = connect(api.OperationService);
const plans = connect(api.PlanService);

const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** A unary call. Every retry has the same request id, so none is carried out twice. */
async function call(service, method, fields) {
  const request = { requestId: randomUUID(), ...fields };
  for (let attempt = 1; ; attempt++) {
    try {
      return await promisify(service[method].bind(service))(request, metadata);
    } catch (error) {
      if (error.code !== grpc.status.UNAVAILABLE || attempt === 5) throw error;
      await new Promise((resolve) => setTimeout(resolve, 500 * attempt));
    }
  }
}

async function upload(input) {
  const isFolder = fs.statSync(input).isDirectory();
  const home = isFolder ? input : path.dirname(input);
  const names = (isFolder ? fs.readdirSync(input, { recursive: true }) : [path.basename(input)])
    .map((name) => name.split(path.sep).join("/"))
    .filter((name) => fs.statSync(path.join(home, name)).isFile());
  const files = names.map((name) => {
    const bytes = fs.readFileSync(path.join(home, name));
    return { name, sizeBytes: bytes.length, sha256: sha256(bytes) };
  });
  async function* messages() {
    yield { header: { requestId: randomUUID(), files } };
    for (const name of names) {
      const chunks = fs.createReadStream(path.join(home, name), { highWaterMark: 2 ** 20 });
      for await (const chunk of chunks) yield { chunk };
    }
  }
  const answer = await new Promise((resolve, reject) => {
    const stream = cases.uploadCase(metadata, (error, ok) => (error ? reject(error) : resolve(ok)));
    Readable.from(messages()).on("error", reject).pipe(stream);
  });
  return answer.case;
}

/** Follow an operation to its end, and tell each stage. */
async function finish({ operation: { id } }) {
  let stage;
  for await (const { operation } of operations.watchOperation({ operationId: id }, metadata)) {
    if (stage !== operation.metadata.stage) console.error(`  ${(stage = operation.metadata.stage)}`);
    if (operation.error) throw Object.assign(new Error(), operation.error);
    if (operation.done) return operation;
  }
}

async function planFrom(started) {
  const { planId } = await finish(started);
  return (await call(plans, "getPlan", { planId })).plan;
}

async function getSchedule(planId) {
  const parts = [];
  for await (const { part } of plans.getSchedule({ planId }, metadata)) parts.push(part);
  return { ...parts[0], frames: parts.flatMap((part) => part.frames) };
}

async function download(planId, name, folder) {
  const answers = [];
  for await (const answer of plans.downloadPlanFile({ planId, name }, metadata)) answers.push(answer);
  const bytes = Buffer.concat(answers.slice(1).map((answer) => answer.chunk));
  if (sha256(bytes) !== answers[0].file.sha256) throw new Error(`${name} did not arrive whole.`);
  fs.mkdirSync(folder, { recursive: true });
  fs.writeFileSync(path.join(folder, name), bytes, { flag: "wx" });
}

async function rehearseDelivery(plan) {
  const { controllers } = await call(equipment, "listControllers", {});
  if (!controllers.find(({ name }) => name === flags.controller)?.simulated) {
    throw new Error("This example approves its own plan, so it drives only simulated controllers.");
  }
  // In a clinic this is a physicist's call, made with other credentials after reading the report.
  const shifts = { couch: { lateralMm: 5, longitudinalMm: 5, verticalMm: 5 } };
  await call(plans, "approvePlan", { planId: plan.id, scheduleDigest: plan.scheduleDigest, shifts });

  const couch = { lateralMm: 3, verticalMm: -2 };
  const scheduling = { patientOnCouch: true, timeout: { seconds: 300 } };
  const today = await planFrom(await call(plans, "replan", { planId: plan.id, couch, scheduling }));

  // A real console fills in every field of the context from the room, not from the plan.
  const context = { ...today.context, couch };
  const request = { planId: today.id, controller: flags.controller, context };
  const deliveryId = (await call(deliveries, "prepareDelivery", request)).delivery.id;
  process.once("SIGINT", () => call(deliveries, "stopDelivery", { deliveryId }));
  await finish(await call(deliveries, "startDelivery", { deliveryId }));
  const { record } = (await call(deliveries, "getDelivery", { deliveryId })).delivery;
  return { deliveryId, outcome: record.outcome, deliveredMsv: record.dose?.effectiveDoseMsv };
}

async function main() {
  if (positionals.length !== 1) throw new Error("Give one INPUT: a zip or a folder.");
  const inputs = { caseIds: [(await upload(positionals[0])).id] };
  const options = { roi: [{ name: flags.roi }], scannerPreset: flags.scanner, device: "wedge" };
  if (flags["voxel-mm"]) options.voxelMm = Number(flags["voxel-mm"]);
  const plan = await planFrom(await call(plans, "createPlan", { inputs, options }));
  const schedule = await getSchedule(plan.id);
  for (const name of flags.out ? ["schedule.json", "summary.json", "report.html"] : []) {
    await download(plan.id, name, flags.out);
  }
  const result = {
    planId: plan.id,
    digest: schedule.digest,
    frames: schedule.frames.length,
    gain: plan.summary.fields.gain.structValue.fields.conventional.numberValue,
    ...(flags.controller && (await rehearseDelivery(plan))),
  };
  console.log(JSON.stringify(result, null, 2));
}

main().catch((error) => {
  const reason = error.reason ?? error.metadata?.get("ffm-reason")[0] ?? "ERROR";
  console.error(`${reason}: ${error.details ?? error.message}`);
  process.exit(1);
});
