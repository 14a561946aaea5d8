// The AWS SDK for JavaScript against a gateway. Usage: node sdk.mjs ENDPOINT BUCKET
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";

import { GetObjectCommand, PutObjectCommand, S3, paginateListObjectsV2 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const [endpoint, Bucket] = process.argv.slice(2);
const client = new S3({ endpoint, region: "us-east-1", forcePathStyle: true, maxAttempts: 1 });
const read = async (Key) => {
  const { Body } = await client.getObject({ Bucket, Key });
  return Buffer.from(await Body.transformToByteArray());
};

const data = randomBytes(11 << 20);
const stream = Readable.from([data.subarray(0, 99_999)]);
await client.putObject({ Bucket, Key: "a + é", Body: stream, ContentLength: 99_999 });
await new Upload({ client, params: { Bucket, Key: "large", Body: data } }).done();
await client.copyObject({ Bucket, Key: "copy", CopySource: `${Bucket}/large` });
assert(data.equals(await read("copy")));
assert(data.subarray(0, 99_999).equals(await read("a + é")));

const put = new PutObjectCommand({ Bucket, Key: "url", ACL: "public-read" });
await fetch(await getSignedUrl(client, put), { method: "PUT", body: "by URL" });
assert.equal(await (await fetch(`${endpoint}/${Bucket}/url`)).text(), "by URL");

const { url, fields } = await createPresignedPost(client, { Bucket, Key: "form" });
const body = new FormData();
Object.entries(fields).forEach(([name, value]) => body.append(name, value));
body.append("file", new Blob(["by form"]));
assert.equal((await fetch(url, { method: "POST", body })).status, 204);
const get = new GetObjectCommand({ Bucket, Key: "form" });
assert.equal(await (await fetch(await getSignedUrl(client, get))).text(), "by form");

const Objects = [];
for await (const page of paginateListObjectsV2({ client, pageSize: 2 }, { Bucket })) {
  Objects.push(...page.Contents.map(({ Key }) => ({ Key })));
}
assert.equal((await client.deleteObjects({ Bucket, Delete: { Objects } })).Deleted.length, 5);
await assert.rejects(read("copy"), { name: "NoSuchKey" });
await assert.rejects(client.listObjectsV2({ Bucket: "other" }), { name: "AccessDenied" });
