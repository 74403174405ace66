import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type Browser, chromium, type Page } from "playwright-core";

export function launchChromium(): Promise<Browser> {
  const installed = (process.env.PATH ?? "")
    .split(delimiter)
    .flatMap((folder) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? installed.find(existsSync);
  if (!executablePath) throw new Error("install Chromium, or set CHROMIUM to its path");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** The console as a user works it. */
export class ConsolePage {
  /** Uncaught errors, breaches of the content security policy, and requests to other origins. */
  readonly problems: string[] = [];
  readonly page: Page;

  constructor(page: Page, origin: string) {
    this.page = page;
    page.setDefaultTimeout(90_000);
    page.on("pageerror", (error) => this.problems.push(error.message));
    page.on("console", (message) => {
      if (message.text().includes("Content Security Policy")) this.problems.push(message.text());
    });
    page.on("request", (request) => {
      if (!request.url().startsWith(origin) && !request.url().startsWith("data:"))
        this.problems.push(request.url());
    });
    page.on("dialog", (dialog) => void dialog.accept());
  }

  async press(button: string, region = "Transaction"): Promise<void> {
    await this.region(region).getByRole("button", { name: button }).click();
  }

  async enter(label: string, text: string): Promise<void> {
    const field = this.page.getByRole("banner").getByLabel(label);
    await field.fill(text);
    await field.blur();
  }

  /** Runs a document, and waits for a result that holds `expected`. */
  async run(document: string, expected: string, variables = ""): Promise<void> {
    await this.#write(".graphiql-query-editor", document);
    await this.#write(".graphiql-editor-tool", variables);
    await this.page.getByRole("button", { name: "Execute query" }).click();
    await this.page.locator(".result-window").getByText(expected).first().waitFor();
  }

  async waitForState(text: string | RegExp): Promise<void> {
    await this.region("Transaction").getByRole("status").filter({ hasText: text }).waitFor();
  }

  region(name: string) {
    return this.page.getByRole("region", { name, exact: true });
  }

  async screenshot(name: string): Promise<void> {
    const folder = process.env.SCREENSHOTS;
    if (folder) await this.page.screenshot({ path: join(folder, `${name}.png`) });
  }

  async #write(pane: string, text: string): Promise<void> {
    type Editor = HTMLElement & { CodeMirror: { setValue(text: string): void } };
    const editor = this.page.locator(`${pane} .CodeMirror`).first();
    await editor.evaluate((element: Editor, text) => element.CodeMirror.setValue(text), text);
  }
}
