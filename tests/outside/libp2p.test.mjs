import assert from "node:assert/strict";
import { test } from "node:test";
import { noise } from "@chainsafe/libp2p-noise";
import { yamux } from "@chainsafe/libp2p-yamux";
import { identify } from "@libp2p/identify";
import { ping } from "@libp2p/ping";
import { tcp } from "@libp2p/tcp";
import { tls } from "@libp2p/tls";
import { multiaddr } from "@multiformats/multiaddr";
import { createLibp2p } from "libp2p";
import { lab } from "./lab.mjs";

// js-libp2p needs this, and Node has it only from version 22.
Promise.withResolvers ??= () => {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  return parts;
};

for (const [name, encrypter] of Object.entries({ noise, tls })) {
  test(`js-libp2p dials, pings and identifies a node over ${name}`, async (t) => {
    const node = await lab(t).node();
    const client = await createLibp2p({
      transports: [tcp()],
      connectionEncrypters: [encrypter()],
      streamMuxers: [yamux()],
      services: { identify: identify({ runOnConnectionOpen: false }), ping: ping() },
    });
    t.after(() => client.stop());
    const connection = await client.dial(multiaddr(`/ip4/${node.addrs[0].replace(":", "/tcp/")}`));
    assert.equal(typeof (await client.services.ping.ping(connection.remotePeer)), "number");
    const found = await client.services.identify.identify(connection);
    assert.equal(found.peerId.toString(), node.peer_id);
    assert.match(found.agentVersion, /^chordfs\//);
    for (const calls of ["/chordfs/1", "/chordfs/2"]) assert.ok(found.protocols.includes(calls));
  });
}
