// BullMQ: plain, delayed, retried and dependent jobs, and their events.

import { deepEqual, equal } from "node:assert/strict";
import { once } from "node:events";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const options = { connection: { url: process.env.REDIS_URL } };
const queueName = "numbers";

/** @param {import("bullmq").Job} job */
async function run(job) {
  if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("not yet");
  if (job.name !== "total") return job.data * job.data;
  return Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value);
}

if (process.argv[2] === "work") {
  const worker = new Worker(queueName, run, options);
  await once(process, "SIGTERM");
  await worker.close();
} else {
  const [queue, flows] = [new Queue(queueName, options), new FlowProducer(options)];
  const events = new QueueEvents(queueName, options);
  await events.waitUntilReady();
  const jobs = await queue.addBulk([
    { name: "square", data: 2 },
    { name: "square", data: 3, opts: { delay: 500 } },
    { name: "square", data: 4, opts: { priority: 1 } },
    { name: "flaky", data: 5, opts: { attempts: 2, backoff: 100 } },
  ]);
  const children = [6, 7].map((data) => ({ name: "square", queueName, data }));
  jobs.push((await flows.add({ name: "total", queueName, children })).job);
  const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  deepEqual(results, [4, 9, 16, 25, 85]);
  equal(await queue.getCompletedCount(), 7);
  await Promise.all([queue.close(), flows.close(), events.close()]);
}
