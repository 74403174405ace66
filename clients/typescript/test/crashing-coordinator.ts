// Moves 10 from the first endpoint to the second, and is killed with SIGKILL at the step that is named.
import { Coordinator, createClient, type Decision } from "@graphql-tx/client";
import { FileDecisionLog } from "@graphql-tx/client/file-log";

const [step, folder = "", euUrl, usUrl] = process.argv.slice(2);

function reach(name: string): void {
  if (name === step) process.kill(process.pid, "SIGKILL");
}

class CrashingLog extends FileDecisionLog {
  override async begin(id: string, participants: string[]) {
    reach("before the log begins");
    await super.begin(id, participants);
    reach("before any prepare");
  }

  override async decide(id: string, wanted: Decision) {
    reach("with both prepared and no id written down");
    const decision = await super.decide(id, wanted);
    reach("after the decision");
    return decision;
  }

  override forget(id: string) {
    reach("after both commits");
    return super.forget(id);
  }
}

const participants = { eu: createClient({ url: euUrl }), us: createClient({ url: usUrl }) };
const add = (amount: number) =>
  `mutation { update_account_by_pk(pk_columns: {id: 1}, _inc: {balance: ${amount}}) { id } }`;
await new Coordinator({ participants, log: new CrashingLog(folder) }).transaction(
  ["eu", "us"],
  async ({ eu, us }) => {
    await eu.execute(add(-10));
    await us.execute(add(10));
    // From here on the test can cut in at the relay: the next message is the prepare.
    process.send?.("worked");
    await new Promise((resume) => process.once("message", resume));
  },
);
