<?xml version="1.0" encoding="utf-8"?>
<UANodeSet xmlns="http://opcfoundation.org/UA/2011/03/UANodeSet.xsd" xmlns:uax="http://opcfoundation.org/UA/2008/02/Types.xsd">
  <NamespaceUris>
    <Uri>urn:cstr-hil</Uri>
  </NamespaceUris>
  <Models>
    <Model ModelUri="urn:cstr-hil" Version="1.0.0">
      <RequiredModel ModelUri="http://opcfoundation.org/UA/" Version="1.04" PublicationDate="2019-05-01T00:00:00Z" />
    </Model>
  </Models>
  <Aliases />
  <UAObject NodeId="ns=1;s=loop1/" BrowseName="1:loop1" ParentNodeId="i=85" EventNotifier="1">
    <DisplayName>loop1</DisplayName>
    <Description>Loop 1 of the plant</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">i=85</Reference>
      <Reference ReferenceType="i=48" IsForward="false">i=2253</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/pv" BrowseName="1:pv" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>pv</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/quality" BrowseName="1:quality" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>quality</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/applied" BrowseName="1:applied" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>applied</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/mv" BrowseName="1:mv" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>mv</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/state" BrowseName="1:state" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>state</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/sp" BrowseName="1:sp" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>sp</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/parameter" BrowseName="1:parameter" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>parameter</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/input_offset" BrowseName="1:input_offset" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>input_offset</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/sensor" BrowseName="1:sensor" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>sensor</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAObject NodeId="ns=1;s=loop1/actuator" BrowseName="1:actuator" ParentNodeId="ns=1;s=loop1/">
    <DisplayName>actuator</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=61</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAObject>
  <UAVariable NodeId="ns=1;s=heartbeat" BrowseName="1:heartbeat" ParentNodeId="ns=1;s=loop1/" DataType="i=7" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>heartbeat</DisplayName>
    <Description>Counts up while the service runs, also when paused</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=map_version" BrowseName="1:map_version" ParentNodeId="ns=1;s=loop1/" DataType="i=7" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>map_version</DisplayName>
    <Description>Version of the tag map: 1</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=test_float" BrowseName="1:test_float" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>test_float</DisplayName>
    <Description>Always 123.456, for finding the word order</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=time" BrowseName="1:time" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>time</DisplayName>
    <Description>Process time</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=time/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=time" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=time</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=time_exact" BrowseName="1:time_exact" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>time_exact</DisplayName>
    <Description>Process time at double precision</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=time_exact/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=time_exact" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=time_exact</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actual_speed" BrowseName="1:actual_speed" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>actual_speed</DisplayName>
    <Description>Process seconds per second; 0 while time stands still</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=interlock" BrowseName="1:interlock" ParentNodeId="ns=1;s=loop1/" DataType="i=5" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>interlock</DisplayName>
    <Description>What holds the actuators at their safe values</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2376</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=interlock/EnumStrings" BrowseName="EnumStrings" ParentNodeId="ns=1;s=interlock" DataType="i=21" AccessLevel="1" UserAccessLevel="1" ValueRank="1" ArrayDimensions="3">
    <DisplayName>EnumStrings</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=interlock</Reference>
    </References>
    <Value>
      <uax:ListOfLocalizedText>
        <uax:LocalizedText>
          <uax:Text>none</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>watchdog</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>trip</uax:Text>
        </uax:LocalizedText>
      </uax:ListOfLocalizedText>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=pv.cb" BrowseName="1:pv.cb" ParentNodeId="ns=1;s=loop1/pv" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>pv.cb</DisplayName>
    <Description>Concentration of B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/pv</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=pv.cb/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=pv.cb" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=pv.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>2.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=pv.cb/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=pv.cb" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=pv.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=quality.cb" BrowseName="1:quality.cb" ParentNodeId="ns=1;s=loop1/quality" DataType="i=5" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>quality.cb</DisplayName>
    <Description>Quality of pv.cb</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2376</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/quality</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=quality.cb/EnumStrings" BrowseName="EnumStrings" ParentNodeId="ns=1;s=quality.cb" DataType="i=21" AccessLevel="1" UserAccessLevel="1" ValueRank="1" ArrayDimensions="6">
    <DisplayName>EnumStrings</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=quality.cb</Reference>
    </References>
    <Value>
      <uax:ListOfLocalizedText>
        <uax:LocalizedText>
          <uax:Text>good</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>uncertain</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>bad</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>out-of-range</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>stale</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>no-link</uax:Text>
        </uax:LocalizedText>
      </uax:ListOfLocalizedText>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=applied.dilution_rate" BrowseName="1:applied.dilution_rate" ParentNodeId="ns=1;s=loop1/applied" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>applied.dilution_rate</DisplayName>
    <Description>Feed flow over volume</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/applied</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=applied.dilution_rate/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=applied.dilution_rate" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=applied.dilution_rate</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>200.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=applied.dilution_rate/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=applied.dilution_rate" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=applied.dilution_rate</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=mv.dilution_rate" BrowseName="1:mv.dilution_rate" ParentNodeId="ns=1;s=loop1/mv" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>mv.dilution_rate</DisplayName>
    <Description>Feed flow over volume</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/mv</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=mv.dilution_rate/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=mv.dilution_rate" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=mv.dilution_rate</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>200.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=mv.dilution_rate/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=mv.dilution_rate" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=mv.dilution_rate</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.ca" BrowseName="1:state.ca" ParentNodeId="ns=1;s=loop1/state" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>state.ca</DisplayName>
    <Description>Concentration of A</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/state</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.ca/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=state.ca" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.ca</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>6.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.ca/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=state.ca" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.ca</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.cb" BrowseName="1:state.cb" ParentNodeId="ns=1;s=loop1/state" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>state.cb</DisplayName>
    <Description>Concentration of B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/state</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.cb/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=state.cb" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>2.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.cb/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=state.cb" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.temperature" BrowseName="1:state.temperature" ParentNodeId="ns=1;s=loop1/state" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>state.temperature</DisplayName>
    <Description>Reactor temperature</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/state</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.temperature/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=state.temperature" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.temperature</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>250.0</uax:Low>
            <uax:High>500.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=state.temperature/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=state.temperature" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=state.temperature</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4932940</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sp.cb" BrowseName="1:sp.cb" ParentNodeId="ns=1;s=loop1/sp" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>sp.cb</DisplayName>
    <Description>Concentration of B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sp</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sp.cb/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=sp.cb" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sp.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.0</uax:Low>
            <uax:High>2.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sp.cb/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sp.cb" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sp.cb</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=lag" BrowseName="1:lag" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>lag</DisplayName>
    <Description>Wall seconds by which the plant was behind its clock when it last stepped</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=lag/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=lag" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=lag</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=trip_cause" BrowseName="1:trip_cause" ParentNodeId="ns=1;s=loop1/" DataType="i=5" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>trip_cause</DisplayName>
    <Description>The tag that has tripped the plant</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2376</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=trip_cause/EnumStrings" BrowseName="EnumStrings" ParentNodeId="ns=1;s=trip_cause" DataType="i=21" AccessLevel="1" UserAccessLevel="1" ValueRank="1" ArrayDimensions="4">
    <DisplayName>EnumStrings</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=trip_cause</Reference>
    </References>
    <Value>
      <uax:ListOfLocalizedText>
        <uax:LocalizedText>
          <uax:Text>none</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>state.ca</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>state.cb</uax:Text>
        </uax:LocalizedText>
        <uax:LocalizedText>
          <uax:Text>state.temperature</uax:Text>
        </uax:LocalizedText>
      </uax:ListOfLocalizedText>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=trip_value" BrowseName="1:trip_value" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>trip_value</DisplayName>
    <Description>The value that tripped the plant, or 0 with no trip</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=trip_limit" BrowseName="1:trip_limit" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>trip_limit</DisplayName>
    <Description>The limit that this value reached, or 0 with no trip</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=active_disturbances" BrowseName="1:active_disturbances" ParentNodeId="ns=1;s=loop1/" DataType="i=7" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>active_disturbances</DisplayName>
    <Description>Count of changed parameters, input offsets and running disturbance signals</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=diverged" BrowseName="1:diverged" ParentNodeId="ns=1;s=loop1/" DataType="i=1" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>diverged</DisplayName>
    <Description>The model has diverged, and its state is held until a reset</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=speed" BrowseName="1:speed" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>speed</DisplayName>
    <Description>Process seconds per second</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=2368</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=speed/EURange" BrowseName="EURange" ParentNodeId="ns=1;s=speed" DataType="i=884" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EURange</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=speed</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=885</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:Range>
            <uax:Low>0.001</uax:Low>
            <uax:High>1000000.0</uax:High>
          </uax:Range>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=watchdog_timeout" BrowseName="1:watchdog_timeout" ParentNodeId="ns=1;s=loop1/" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>watchdog_timeout</DisplayName>
    <Description>Wall seconds without an mv write before the actuators go safe; 0 is off</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=watchdog_timeout/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=watchdog_timeout" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=watchdog_timeout</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=pause" BrowseName="1:pause" ParentNodeId="ns=1;s=loop1/" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>pause</DisplayName>
    <Description>Holds process time</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=reset" BrowseName="1:reset" ParentNodeId="ns=1;s=loop1/" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>reset</DisplayName>
    <Description>Write 1 to start again from time 0</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=trip_reset" BrowseName="1:trip_reset" ParentNodeId="ns=1;s=loop1/" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>trip_reset</DisplayName>
    <Description>Write 1 to release a trip</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k10" BrowseName="1:parameter.k10" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.k10</DisplayName>
    <Description>Arrhenius factor, A to B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k10/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.k10" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.k10</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k20" BrowseName="1:parameter.k20" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.k20</DisplayName>
    <Description>Arrhenius factor, B to C</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k20/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.k20" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.k20</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k30" BrowseName="1:parameter.k30" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.k30</DisplayName>
    <Description>Arrhenius factor, 2A to D</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.k30/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.k30" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.k30</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>L/(mol h)</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>L/(mol h)</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e1" BrowseName="1:parameter.e1" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.e1</DisplayName>
    <Description>Activation energy over R, A to B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e1/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.e1" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.e1</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4932940</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e2" BrowseName="1:parameter.e2" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.e2</DisplayName>
    <Description>Activation energy over R, B to C</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e2/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.e2" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.e2</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4932940</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e3" BrowseName="1:parameter.e3" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.e3</DisplayName>
    <Description>Activation energy over R, 2A to D</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.e3/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.e3" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.e3</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4932940</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh1" BrowseName="1:parameter.dh1" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.dh1</DisplayName>
    <Description>Heat of reaction, A to B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh1/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.dh1" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.dh1</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kJ/mol</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kJ/mol</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh2" BrowseName="1:parameter.dh2" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.dh2</DisplayName>
    <Description>Heat of reaction, B to C</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh2/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.dh2" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.dh2</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kJ/mol</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kJ/mol</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh3" BrowseName="1:parameter.dh3" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.dh3</DisplayName>
    <Description>Heat of reaction, 2A to D</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.dh3/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.dh3" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.dh3</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kJ/mol</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kJ/mol</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.density" BrowseName="1:parameter.density" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.density</DisplayName>
    <Description>Density</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.density/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.density" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.density</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kg/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kg/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.heat_capacity" BrowseName="1:parameter.heat_capacity" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.heat_capacity</DisplayName>
    <Description>Specific heat</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.heat_capacity/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.heat_capacity" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.heat_capacity</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kJ/(kg K)</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kJ/(kg K)</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.heat_input" BrowseName="1:parameter.heat_input" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.heat_input</DisplayName>
    <Description>Heat added; negative is cooling</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.heat_input/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.heat_input" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.heat_input</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>kJ/(L h)</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>kJ/(L h)</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.feed_concentration" BrowseName="1:parameter.feed_concentration" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.feed_concentration</DisplayName>
    <Description>A in the feed</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.feed_concentration/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.feed_concentration" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.feed_concentration</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.feed_temperature" BrowseName="1:parameter.feed_temperature" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.feed_temperature</DisplayName>
    <Description>Feed temperature</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.feed_temperature/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.feed_temperature" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.feed_temperature</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4932940</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.side_reaction" BrowseName="1:parameter.side_reaction" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.side_reaction</DisplayName>
    <Description>Unmodelled side reaction of A (e_f)</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.side_reaction/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.side_reaction" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.side_reaction</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.flow_error" BrowseName="1:parameter.flow_error" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.flow_error</DisplayName>
    <Description>Effect of an error in the flow (e_g)</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.d1" BrowseName="1:parameter.d1" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.d1</DisplayName>
    <Description>Disturbance on B</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.d1/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.d1" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.d1</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/(L h)</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/(L h)</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.d2" BrowseName="1:parameter.d2" ParentNodeId="ns=1;s=loop1/parameter" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>parameter.d2</DisplayName>
    <Description>Disturbance on the temperature</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/parameter</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=parameter.d2/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=parameter.d2" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=parameter.d2</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>K/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>K/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=input_offset.dilution_rate" BrowseName="1:input_offset.dilution_rate" ParentNodeId="ns=1;s=loop1/input_offset" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>input_offset.dilution_rate</DisplayName>
    <Description>Unmeasured offset on dilution_rate</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/input_offset</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=input_offset.dilution_rate/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=input_offset.dilution_rate" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=input_offset.dilution_rate</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.noise" BrowseName="1:sensor.cb.noise" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.noise</DisplayName>
    <Description>cb sensor: standard deviation of the noise</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.noise/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.noise" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.noise</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.lag" BrowseName="1:sensor.cb.lag" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.lag</DisplayName>
    <Description>cb sensor: time constant</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.lag/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.lag" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.lag</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.dead_time" BrowseName="1:sensor.cb.dead_time" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.dead_time</DisplayName>
    <Description>cb sensor: dead time</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.dead_time/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.dead_time" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.dead_time</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.sample_time" BrowseName="1:sensor.cb.sample_time" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.sample_time</DisplayName>
    <Description>cb sensor: time between an analyser's results</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.sample_time/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.sample_time" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.sample_time</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.resolution" BrowseName="1:sensor.cb.resolution" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.resolution</DisplayName>
    <Description>cb sensor: quantisation step</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.resolution/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.resolution" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.resolution</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.bias" BrowseName="1:sensor.cb.bias" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.bias</DisplayName>
    <Description>cb sensor: constant error</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.bias/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.bias" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.bias</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>4404024</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.drift" BrowseName="1:sensor.cb.drift" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.drift</DisplayName>
    <Description>cb sensor: growth of the error</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.drift/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=sensor.cb.drift" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=sensor.cb.drift</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>mol/L per h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>mol/L per h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.freeze" BrowseName="1:sensor.cb.freeze" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.freeze</DisplayName>
    <Description>cb sensor: holds the reading, with no warning</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=sensor.cb.dropout" BrowseName="1:sensor.cb.dropout" ParentNodeId="ns=1;s=loop1/sensor" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>sensor.cb.dropout</DisplayName>
    <Description>cb sensor: holds the reading, with bad quality</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/sensor</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.lag" BrowseName="1:actuator.dilution_rate.lag" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.lag</DisplayName>
    <Description>dilution_rate actuator: time constant</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.lag/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=actuator.dilution_rate.lag" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=actuator.dilution_rate.lag</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.rate_limit" BrowseName="1:actuator.dilution_rate.rate_limit" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.rate_limit</DisplayName>
    <Description>dilution_rate actuator: fastest movement, or 0 for no limit</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.rate_limit/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=actuator.dilution_rate.rate_limit" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=actuator.dilution_rate.rate_limit</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h per h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h per h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.stiction" BrowseName="1:actuator.dilution_rate.stiction" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.stiction</DisplayName>
    <Description>dilution_rate actuator: change of command needed to move it</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.stiction/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=actuator.dilution_rate.stiction" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=actuator.dilution_rate.stiction</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.stuck" BrowseName="1:actuator.dilution_rate.stuck" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=1" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.stuck</DisplayName>
    <Description>dilution_rate actuator: does not move</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=63</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.dead_time" BrowseName="1:actuator.dilution_rate.dead_time" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.dead_time</DisplayName>
    <Description>dilution_rate actuator: dead time</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.dead_time/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=actuator.dilution_rate.dead_time" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=actuator.dilution_rate.dead_time</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>5457219</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>s</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>s</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.slip_jump" BrowseName="1:actuator.dilution_rate.slip_jump" ParentNodeId="ns=1;s=loop1/actuator" DataType="i=11" AccessLevel="3" UserAccessLevel="3">
    <DisplayName>actuator.dilution_rate.slip_jump</DisplayName>
    <Description>dilution_rate actuator: jump when it breaks free, or -1 for the whole stiction</Description>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=17497</Reference>
      <Reference ReferenceType="i=35" IsForward="false">ns=1;s=loop1/actuator</Reference>
    </References>
  </UAVariable>
  <UAVariable NodeId="ns=1;s=actuator.dilution_rate.slip_jump/EngineeringUnits" BrowseName="EngineeringUnits" ParentNodeId="ns=1;s=actuator.dilution_rate.slip_jump" DataType="i=887" AccessLevel="1" UserAccessLevel="1">
    <DisplayName>EngineeringUnits</DisplayName>
    <References>
      <Reference ReferenceType="i=40" IsForward="true">i=68</Reference>
      <Reference ReferenceType="i=46" IsForward="false">ns=1;s=actuator.dilution_rate.slip_jump</Reference>
    </References>
    <Value>
      <uax:ExtensionObject>
        <uax:TypeId>
          <uax:Identifier>i=888</uax:Identifier>
        </uax:TypeId>
        <uax:Body>
          <uax:EUInformation>
            <uax:NamespaceUri>http://www.opcfoundation.org/UA/units/un/cefact</uax:NamespaceUri>
            <uax:UnitId>-1</uax:UnitId>
            <uax:DisplayName>
              <uax:Text>1/h</uax:Text>
            </uax:DisplayName>
            <uax:Description>
              <uax:Text>1/h</uax:Text>
            </uax:Description>
          </uax:EUInformation>
        </uax:Body>
      </uax:ExtensionObject>
    </Value>
  </UAVariable>
</UANodeSet>
