import { cached, query } from "../../origin";

export default async function Page() {
  return <main>{await query("built", cached("built"))}</main>;
}
