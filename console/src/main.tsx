import "graphiql/style.css";
import "./console.css";
import { setNonce } from "get-nonce";
import { createRoot } from "react-dom/client";
import { Console } from "./Console.tsx";

setNonce(document.querySelector("script")?.nonce ?? "");
const root = document.getElementById("console");
if (root) createRoot(root).render(<Console />);
